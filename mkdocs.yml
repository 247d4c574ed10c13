site_name: qttcompile
site_dir: build/docs
strict: true
use_directory_urls: false  # so that the pages can be read without a server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: readthedocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/hooks.py:Examples"]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false
nav:
  - Overview: index.md
  - Tutorials: tutorials/README.md
  - Using it:
      - concepts.md
      - data.md
      - arrays.md
      - equations.md
      - gates.md
      - predicates.md
      - programs.md
      - training.md
      - accuracy.md
  - Looking things up:
      - api.md
      - reference.md
      - performance.md
      - limits.md
      - file-format.md
      - interop.md
  - Working on it:
      - architecture.md
      - CONTRIBUTING.md
