site_name: tfp-stgp
site_description: Gaussian processes over time and space-time, in linear time
use_directory_urls: false  # The built pages then open from a folder, with no server.
theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, toc.follow]
extra_css: [outputs.css]
hooks: [scripts/mkdocs_hooks.py]
watch: [notebooks]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: index.md
  - Tutorials:
      - notebooks/0-a-first-quarter-of-an-hour.ipynb
      - notebooks/1-a-first-series.ipynb
      - notebooks/2-a-space-time-map.ipynb
      - notebooks/3-counts-and-classes.ipynb
      - notebooks/4-learning-a-kernel.ipynb
      - notebooks/5-process-algebra.ipynb
      - notebooks/6-keras-and-serving.ipynb
      - notebooks/7-many-places.ipynb
      - notebooks/8-a-faulty-sensor.ipynb
      - notebooks/9-forecasting-many-series.ipynb
      - notebooks/10-from-points-to-a-geotiff.ipynb
  - Work with a table:
      - forecasting.md
      - maps.md
      - gaps.md
      - counts.md
      - covariates.md
      - analysis.md
  - Compose with GPflow:
      - gpflow.md
      - models.md
      - kernels.md
      - leg.md
      - likelihoods.md
      - neighbours.md
      - training.md
      - scale.md
      - processes.md
      - mixing.md
      - distributions.md
  - Serve: serving.md
  - Reference:
      - tables.md
      - files.md
      - command.md
      - defaults.md
      - method.md
      - engines.md
      - limits.md
      - benchmarks.md
      - api.md
      - format.md
      - architecture.md
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: sphinx
            docstring_options: {warnings: false}  # It cannot see inherited constructors. A test can.
            filters: ["!^_", "!^(answers|around|as_problem|averaged|begin_training|beliefs|choices|components_at_inputs|converter|cost|current_posterior|describe_model|drift|family|feedback_and_emission|fit_plan|fit_rows|for_export|for_first_pass|implied_width|in_terms_of_atoms|judged_by|keeping_parameters_without|latent|learned_variables|left_out|match|migrate|parts|plan|plan_answers|predict_at_inputs|predict_f_and_y|predictive|prepare_sites|quantities|reads_in_python|report|require_usable|row_count|sampling_design|saved_arguments|saved_sites|saves_attribute|scaling|set_units|settle_sites|shape_parameters|showing_progress|site_store|sweep|turned_columns|warn_of_thin_series|with_new_rows)$"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
