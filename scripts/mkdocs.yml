site_name: jaxmc
docs_dir: ../docs
site_dir: ../site
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_section_style: list
markdown_extensions:
  - tables
  - fenced_code
nav:
  - index.md
  - Start:
      - fit.md
      - tutorial.md
      - gallery.md
      - translation.md
  - How to:
      - models.md
      - hierarchies.md
      - pymc.md
      - stan.md
      - no-gradient.md
      - many.md
      - workflow.md
      - modes.md
      - kernels.md
      - composing.md
      - writing-a-kernel.md
      - running.md
      - long-runs.md
      - saving.md
      - scaling-out.md
      - testing.md
  - Reference:
      - diagnostics.md
      - lattices.md
      - exact.md
      - random.md
      - benchmarks.md
      - architecture.md
      - api.md
