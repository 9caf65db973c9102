site_name: stc
site_description: Tensor contraction on fused Strassen kernels
strict: true

theme:
  name: readthedocs

nav:
  - Home: index.md
  - Using stc:
      - Usage: usage.md
      - Existing programs: patching.md
      - Zero blocks and Gram products: structure.md
      - Clients: clients.md
      - PyTorch, JAX and the array API: arrays.md
      - MPI and Dask: distributed.md
  - Reference:
      - API: api.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Platforms: platforms.md
      - Architecture: architecture.md

exclude_docs: |
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
