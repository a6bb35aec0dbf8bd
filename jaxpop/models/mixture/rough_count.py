"""A quick count of well-separated clusters, to choose the first k_max by.

Chains that may hold fewer components than there are such clusters can settle on a few wide ones,
and then never press on k_max.
"""

import numpy as np
from scipy.cluster.hierarchy import ward

_MOST_ROWS = 2000
_LEAST_ROWS_A_CLUSTER = 3
# Between one merge's height and the next, in a tree of smooth data, the ratio is near 1.
_LEAST_GAP = 1.8


def rough_count(values: np.ndarray, most: int) -> int:
    """The most clusters, up to `most`, at which Ward's tree has a wide gap between two merges."""
    rows = values[np.random.default_rng(0).permutation(len(values))[:_MOST_ROWS]]
    rows = rows[:, np.ptp(rows, axis=0) > 0]
    most = min(most, len(rows) // _LEAST_ROWS_A_CLUSTER)
    if most < 2 or not rows.size:
        return 1
    heights = ward(rows / rows.std(axis=0))[::-1, 2][:most]
    # Tied rows merge at height 0, and are no clusters.
    gaps = (heights[:-1] > _LEAST_GAP * heights[1:]) & (heights[1:] > 0)
    return int(np.flatnonzero(gaps).max(initial=-1)) + 2
