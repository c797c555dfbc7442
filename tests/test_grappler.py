"""What goes wrong only under Grappler, which the other tests turn off."""

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.blockwise_sums import scatter_in_blocks


def test_a_large_gradient_is_summed_over_blocks_without_a_temporary_variable():
    """Grappler brings one in past some 200 MB, and nested loops then race to create it twice."""

    def cubes(rows, x):
        return rows, [tf.ones_like(rows, x.dtype) * tf.reduce_sum(x * x * x)]

    @tf.function(autograph=False)
    def gradient(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            (values,) = scatter_in_blocks(cubes, 2, 1, [[2]], x.dtype, [], x)
        return [tape.gradient(values, x)]

    # A session has Grappler settings of its own, and shows the graph that it ran.
    v1 = tf.compat.v1
    with tf.Graph().as_default(), v1.Session(config=v1.ConfigProto()) as session:
        start = tf.ones(10**7, tf.float64)
        (twice,) = tf.while_loop(lambda _: True, gradient, [start], maximum_iterations=2)
        options, ran = v1.RunOptions(output_partition_graphs=True), v1.RunMetadata()
        found = session.run(twice[:3], options=options, run_metadata=ran)
    nodes = [node for graph in ran.partition_graphs for node in graph.node]
    assert any("ArithmeticOptimizer" in node.name for node in nodes)
    assert "TemporaryVariable" not in {node.op for node in nodes}
    np.testing.assert_array_equal(found, 6 * 6**2)  # Each pass takes x to 6 x².
