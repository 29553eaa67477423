site_name: jaxmvd
theme:
  name: readthedocs
nav:
  - index.md
  - models.md
  - recipes.md
  - continuous-time.md
  - long-run.md
  - methods.md
  - optimising.md
  - extending.md
  - ecosystem.md
  - mathematics.md
  - limitations.md
  - performance.md
  - api.md
  - architecture.md
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
