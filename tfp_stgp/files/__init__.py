"""Reading tables from files, and writing results and maps. Importing it loads no TensorFlow."""
