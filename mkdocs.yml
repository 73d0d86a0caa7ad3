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
  - Optimizers: [optimizer.md, choosing.md, adaptive.md, preconditioning.md]
  - Training: [training.md, balanced.md, sweeps.md, networks.md]
  - The paper: [experiment.md, theory.md, paper.md]
  - Further: [penalties.md, checkpoints.md, scaling.md]
  - Linear models: [linear.md, linear-smg.md, command.md, data.md]
  - Reference: [performance.md, api.md, development.md]
