site_name: tfp-stgp
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - models.md
  - neighbours.md
  - gpflow.md
  - tables.md
  - covariates.md
  - analysis.md
  - command.md
  - defaults.md
  - glossary.md
  - files.md
  - kernels.md
  - leg.md
  - likelihoods.md
  - training.md
  - serving.md
  - format.md
  - processes.md
  - mixing.md
  - distributions.md
  - scale.md
  - engines.md
  - architecture.md
  - benchmarks.md
  - limits.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: sphinx
            filters: ["!^_", "!^(around|as_problem|beliefs|converter|cost|current_posterior|drift|feedback_and_emission|for_export|for_first_pass|implied_width|in_terms_of_atoms|learned_variables|left_out|match|predict_at_inputs|predict_f_and_y|predictive|prepare_sites|reads_in_python|report|require_usable|row_count|sampling_design|saved_arguments|saved_sites|saves_attribute|scaling|settle_sites|shape_parameters|showing_progress|site_store|sweep)$"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
