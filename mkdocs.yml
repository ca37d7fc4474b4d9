site_name: torch-eoplus
site_description: Improve a trained PyTorch model with side information and no new labels.
theme: readthedocs
nav:
  - Getting started: index.md
  - Correcting a model:
      - Choosing side information: side-information.md
      - Biased samples: biased.md
      - Published tables: tables.md
      - When it will not help: limits.md
      - Data and files: inputs.md
      - Losses and models: losses.md
      - Standard errors and intervals: uncertainty.md
      - Time order: time-order.md
      - Decisions and non-smooth losses: decisions.md
      - The bootstrap: bootstrap.md
      - Selecting among candidates: selection.md
  - Other tools:
      - Influence functions: influence.md
      - Influence at scale: influence-at-scale.md
      - Contextual decisions: contextual.md
      - Baselines: baselines.md
  - Frameworks:
      - Lightning: lightning.md
      - Metrics: metrics.md
      - Many processes: scaling.md
      - GPUs and other devices: devices.md
  - Reference:
      - The method: method.md
      - Architecture: architecture.md
      - API: api.md
  - Benchmarks:
      - Overview and data: benchmarks/index.md
      - Biased samples: benchmarks/biased.md
      - The worst case: benchmarks/safety.md
      - Known means: benchmarks/census.md
      - Noise and teachers: benchmarks/regression.md
      - Uneven noise and others: benchmarks/side-information.md
      - Intervals: benchmarks/intervals.md
      - Influence: benchmarks/influence.md
      - Approximate influence: benchmarks/influence-at-scale.md
      - Decisions and the bootstrap: benchmarks/decisions.md
      - The paper's results: benchmarks/paper.md
      - Contextual decisions: benchmarks/contextual.md
      - Many processes: benchmarks/scaling.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
