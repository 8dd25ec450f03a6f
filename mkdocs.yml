site_name: jaxndo
site_description: Nonsmooth convex optimization in pure JAX
theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, content.code.copy]
extra_css: [wide.css]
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
            show_bases: false
            members: false
            docstring_section_style: list
            # Fields of a `Pytree` become arguments only when the class is made.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Installing: index.md
  - Using it:
      - tutorial.md
      - choosing.md
      - oracles.md
      - statuses.md
      - constraints.md
      - sums.md
      - batches.md
      - speed.md
      - derivatives.md
      - warm-starts.md
      - stepping.md
      - lagrangian.md
      - models.md
      - traffic.md
      - optax.md
      - command-line.md
  - Methods:
      - methods/proximal.md
      - methods/level.md
      - methods/alternating.md
      - methods/subgradient.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/proximal.md
      - Level methods: benchmarks/level.md
      - Subgradient methods: benchmarks/subgradient.md
      - Lagrangian bounds: benchmarks/lagrangian.md
      - benchmarks/sums.md
      - Models and two-stage programs: benchmarks/models.md
      - Traffic: benchmarks/traffic.md
      - Derivatives: benchmarks/derivatives.md
      - benchmarks/false-answers.md
      - Constraints: benchmarks/constraints.md
      - Batches: benchmarks/batches.md
      - benchmarks/release.md
      - GPUs: benchmarks/gpu.md
  - Reference:
      - api.md
      - extending.md
      - glossary.md
      - architecture.md
      - contributing.md
