import networkx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import krettah
from krettah.formats.graphs import read_coordinates
from krettah.objective.incidence import match_edges

EDGES = [(1, 2), (2, 3), (3, 4), (2, 4)]


def test_the_papers_example():
    b1, b2 = krettah.incidence_matrices(EDGES)
    assert_array_equal(b1.toarray(), [[-1, 0, 0, 0], [1, -1, 0, -1], [0, 1, -1, 0], [0, 0, 1, 1]])
    assert_array_equal(b2.toarray(), [[0], [1], [1], [-1]])


def test_two_way_roads_loops_and_networkx():
    graph = networkx.gnp_random_graph(15, 0.4, seed=0, directed=True)
    triangles = sum(networkx.triangles(graph.to_undirected()).values()) // 3
    graph.add_edge(3, 3)
    b1, b2 = krettah.incidence_matrices(graph)
    assert b2.shape == (graph.number_of_edges(), triangles)
    assert not (b1 @ b2).toarray().any()


@pytest.mark.parametrize(
    ("name", "sizes"), [("EMA", (74, 258, 33)), ("friedrichshain-center", (224, 523, 67))]
)
def test_the_two_road_networks(data_dir, name, sizes):
    b1, b2 = krettah.incidence_matrices(krettah.read_graph(data_dir / f"networks/{name}_net.tntp"))
    assert (len(b1.toarray()), *b2.shape) == sizes
    assert not (b1 @ b2).toarray().any()


TNTP = "<NUMBER OF LINKS> 4\n<END OF METADATA>\n\n~\tinit_node\tterm_node\tcapacity\t;\n"


@pytest.mark.parametrize(
    "text",
    [
        TNTP + "".join(f" \t{a}  \t{b}\t9.5\t;\n" for a, b in EDGES),
        "# roads\n" + "".join(f"{a} {b} {{}}\n" for a, b in EDGES),
        "".join(f"{a},{b}\r\n" for a, b in EDGES),
        "".join(f"{a:.18e} {b:.1f}\n" for a, b in EDGES).replace("4.0\n", "４\n"),
        "Roads\n\nid;To node;From node\n" + "".join(f"7;{b};{a}\n" for a, b in EDGES),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_graph_files(tmp_path, text, encoding):
    (tmp_path / "net").write_bytes(text.encode(encoding))
    assert krettah.read_graph(tmp_path / "net") == EDGES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TNTP + "\t1\t2\t;\n", "declares 4"),
        ("a,b\n1,2\n2,3\n3,4\n", "line 1"),
        ("1 2\n3\n", "line 2"),
        ("source,target\n#DIV/0!,2\n2,3\n", "line 2"),
    ],
)
def test_bad_graph_files(tmp_path, text, message):
    (tmp_path / "net").write_text(text)
    with pytest.raises(ValueError, match=message):
        krettah.read_graph(tmp_path / "net")


def test_edges_are_matched_to_labels():
    assert match_edges(EDGES, ["2->4", ("1", "2"), "(3, 4)", "3_2"]) == [
        (2, 4),
        (1, 2),
        (3, 4),
        (3, 2),
    ]
    assert match_edges(EDGES, ["a", "b"]) is None
    frame = pd.DataFrame([[1, np.nan], [2, 3]], columns=["1-2", "1-9"])
    with pytest.raises(ValueError, match="no edge '1-9'"):
        krettah.impute(frame, edges=networkx.DiGraph(EDGES))
    with pytest.raises(ValueError, match="4 edges"):
        krettah.impute(frame.to_numpy(), edges=EDGES)


def test_coordinates_in_any_order_of_columns(tmp_path):
    path = tmp_path / "places.csv"
    path.write_text("lon,lat,name,owner\n13.4,52.5,a,city\n13.3,52.6,b,state\n")
    assert read_coordinates(path) == {"a": [13.4, 52.5], "b": [13.3, 52.6]}
    path.write_text("lon,lat\n13.4,52.5\n13.3,52.6\n")
    with pytest.raises(ValueError, match="line 2 names no sensor"):
        read_coordinates(path)
