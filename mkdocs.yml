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
  - gpflow.md
  - tables.md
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
            filters: ["!^_", "!^(around|converter|cost|for_first_pass|match|require_usable|scaling)$"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
