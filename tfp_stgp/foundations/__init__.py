"""The tools that every other part builds on: tracing, XLA, gradients, conversion and Keras."""
