import numpy as np

from sidelight_server.tools.fitting.chain_priors import cluster_contexts


def test_contexts_with_similar_distributions_share_a_class():
    counts = np.array([[90.0, 5, 5], [5, 90, 5], [44, 3, 3], [5, 5, 90], [1, 20, 1], [2, 2, 50]])
    classes = cluster_contexts(counts, 3).tolist()
    assert len(set(classes)) == 3
    assert classes[0] == classes[2]
    assert classes[1] == classes[4]
    assert classes[3] == classes[5]
