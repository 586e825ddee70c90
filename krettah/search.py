"""The import paths that the manual of earlier releases gave for adding a move to the search."""

import sys

from krettah.ingredients.low_rank import climber, moves, policy

sys.modules |= {f"{__name__}.{m.__name__.split('.')[-1]}": m for m in (climber, moves, policy)}
