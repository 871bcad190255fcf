site_name: torchpr
site_description: Phase retrieval as a PyTorch layer
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^extra_repr$"]
nav:
  - index.md
  - tutorial.md
  - chain.md
  - Solving:
      - method.md
      - solvers.md
      - optics.md
      - scans.md
      - cameras.md
      - own-likelihood.md
      - transport.md
      - wavefront.md
      - monitoring.md
      - commands.md
  - Your own data:
      - own-data.md
      - frames.md
      - instruments.md
      - geometry.md
      - trials.md
      - reconstruct.md
      - load.md
      - measured.md
  - Learning:
      - training.md
      - own-solver.md
      - examples.md
      - train-command.md
      - own-instrument.md
      - evaluate.md
      - pretrained.md
      - invented-detail.md
  - Evidence:
      - speed.md
      - compare.md
      - paper.md
  - faq.md
  - api.md
