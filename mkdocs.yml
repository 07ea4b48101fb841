site_name: pymc-lrm
theme: readthedocs
nav:
  - Getting started: index.md
  - Counts and regression: regression.md
  - Series of counts: series.md
  - Questionnaires: questionnaires.md
  - Networks: networks.md
  - Images and maps: images.md
  - Coming from R: coming-from-r.md
  - Closed form or exact?: closed-or-exact.md
  - Which model?: which-model.md
  - Choosing a family: families.md
  - Priors and their routes: priors.md
  - Calibration: calibration.md
  - Exact Bayes: exact-bayes.md
  - Your own family: custom.md
  - Large data: large-data.md
  - Troubleshooting: troubleshooting.md
  - Examples: examples.md
  - Performance: performance.md
  - API reference: api.md
  - Architecture: architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false } # short docstrings leave some parameters to a neighbour's
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
