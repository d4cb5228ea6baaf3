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
  - tutorial.md
  - fit.md
  - workflow.md
  - Kernels:
      - choosing-a-kernel.md
      - metropolis.md
      - composing.md
      - slice.md
      - no-gradient.md
      - modes.md
      - tempering.md
      - reversible-jump.md
      - models.md
      - pymc.md
      - lattices.md
      - writing-a-kernel.md
  - Running:
      - warmup.md
      - running.md
      - long-runs.md
      - scaling-out.md
      - accelerators.md
      - diagnostics.md
      - plots.md
  - Being right:
      - testing.md
      - guarantees.md
      - perfect-sampling.md
      - finite-chains.md
      - evidence.md
  - Reference:
      - random.md
      - monte-carlo.md
      - gallery.md
      - benchmarks.md
      - translation.md
      - architecture.md
      - api.md
