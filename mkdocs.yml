site_name: jaxsrf
site_description: Ensemble square root filters in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false

validation:
  omitted_files: warn
  anchors: warn

nav:
  - index.md
  - Filter a record:
      - first-filter.md
      - command-line.md
      - files.md
      - models.md
      - observations.md
      - smoothing.md
      - hindcasts.md
      - inference.md
      - plots.md
      - divergence.md
  - Work with a large model:
      - grids.md
      - calibration.md
      - localization.md
      - inflation.md
  - Compare methods:
      - studies.md
      - dapper.md
      - transforms.md
      - nonlinear.md
      - other-methods.md
      - tuning.md
      - learning.md
      - extending.md
      - writing-a-transform.md
      - results.md
      - measurements.md
      - open-questions.md
  - Program in JAX:
      - kernel.md
      - speed.md
      - core.md
      - clusters.md
      - mathematics.md
  - Reference:
      - reference/analysis.md
      - reference/filtering.md
      - reference/extending.md
      - reference/models.md
      - reference/studies.md
      - reference/files-and-plots.md
