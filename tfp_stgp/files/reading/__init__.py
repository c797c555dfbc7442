"""From files to DataFrames. Nothing here imports TensorFlow or knows of a model."""
