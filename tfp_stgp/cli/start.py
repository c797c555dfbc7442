"""Starting TensorFlow for the command."""

import os
import sys


def start_tensorflow() -> None:
    """Its C++ writes to descriptor 2 before it reads any logging setting."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    original = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
            import gpflow  # noqa: F401
            import tensorflow as tf

            tf.get_logger().setLevel("ERROR")
            # XLA announces its first use.
            tf.function(tf.square, jit_compile=True, autograph=False)(1.0)
    finally:
        sys.stderr.flush()
        os.dup2(original, 2)
        os.close(original)
