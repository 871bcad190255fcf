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
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorial:
      - tutorial/first-solve.md
      - tutorial/own-instrument.md
      - tutorial/unrolled-network.md
  - gallery.md
  - How to:
      - how-to/own-data.md
      - how-to/optics.md
      - how-to/calibrate.md
      - how-to/thick-samples.md
      - how-to/electrons.md
      - how-to/crystals.md
      - how-to/audio.md
      - how-to/noise.md
      - how-to/pretrained.md
      - how-to/samples.md
      - how-to/training.md
      - how-to/train-command.md
      - how-to/own-solver.md
      - how-to/monitoring.md
      - how-to/troubleshooting.md
  - Benchmarks:
      - benchmarks/speed.md
      - benchmarks/accuracy.md
      - benchmarks/measured.md
      - benchmarks/volumes.md
      - benchmarks/audio.md
      - benchmarks/paper.md
  - Reference:
      - reference/solvers.md
      - reference/commands.md
      - reference/frames.md
      - reference/instruments.md
      - reference/reconstruct.md
      - reference/platforms.md
      - api.md
