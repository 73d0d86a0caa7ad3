site_name: smg_jax
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Manual: [optimizer.md, training.md, linear.md, theory.md, command.md, data.md]
  - How to: [networks.md, flax-nnx.md, flax-linen.md, equinox.md, checkpoints.md, large-data.md, devices.md]
  - Measurements: [experiment.md, performance.md]
  - Reference: [api.md, paper.md, development.md]
