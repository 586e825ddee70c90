"""A particle that hops on 12 sites with a phase: its complex Hamiltonian's levels and dynamics.

The chain's 2^12 states are those of free fermions, so a matrix of 12 by 12 has the exact answers.
"""

import numpy as np
from scipy.linalg import eigvalsh, expm

from pymanopt_tt import Operator, entries, evolve, lowest_eigenpairs

SITES, HOP, COST = 12, np.exp(0.7j), 2.5
create, count = np.eye(2, k=-1), np.diag([0.0, 1])
hops = [(HOP * create, create.T), (np.conj(HOP) * create.T, create)]
hamiltonian = Operator.from_neighbours([COST * count - np.eye(2)] * SITES, [hops] * (SITES - 1))
single = HOP * np.eye(SITES, k=1)
single = single + single.conj().T + (COST - SITES) * np.eye(SITES)

levels, states = lowest_eigenpairs(hamiltonian, 3)
errors = {"levels": np.abs(levels - [-SITES, *eigvalsh(single)[:2]]).max()}

places = np.eye(SITES, dtype=int)
start = [np.eye(2)[None, occupied, :, None] for occupied in places[SITES // 2]]
walked = evolve(-1j * hamiltonian, start, t=1.0, tol=1e-4)
errors["real time"] = np.linalg.norm(entries(walked, places) - expm(-1j * single)[:, SITES // 2])

exact = expm(-single)[:, SITES // 2]
cooled = entries(evolve(-hamiltonian, start, t=1.0, tol=1e-4), places)
errors["imaginary time"] = np.linalg.norm(cooled - exact) / np.linalg.norm(exact)

for name, error in errors.items():
    print(f"{name}: error {error:.0e}")
