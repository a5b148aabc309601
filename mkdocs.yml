site_name: jaxscreen
site_description: Fast optimal transport in JAX that says how good each answer is
use_directory_urls: false  # so that the built site opens from a folder
exclude_docs: |
  pages.py
  __pycache__/
hooks: [docs/pages.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, toc.integrate]
extra_css: [wide.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/pages.py:FencedExamples, docs/pages.py:SharedEntries]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: index.md
  - Tutorials:
      - tutorial-barycenters.md
      - tutorial-training.md
      - tutorial-benchmark.md
  - Guides:
      - choosing.md
      - batches.md
      - gradients.md
      - layers.md
      - plans.md
      - gaussians.md
      - gromov.md
      - scale.md
      - applications.md
      - migrating.md
  - Reference:
      - api.md
      - conventions.md
      - jaxscreen-bench: bench.md
      - Docstrings: reference.md
  - Notebooks: []
  - Background:
      - benchmarks.md
      - papers.md
      - architecture.md
