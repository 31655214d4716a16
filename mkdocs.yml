site_name: fastrlf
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
            docstring_style: google
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_attribute_values: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorial: [install.md, tutorial.md]
  - Guides:
      - networks.md
      - unbalanced.md
      - limits.md
      - batches.md
      - controls.md
      - planning.md
      - failures.md
      - opendss.md
      - pandapower.md
      - power-grid-model.md
      - pypower.md
  - Reference: [commands.md, elements.md, files.md, matpower.md, api.md]
  - Background: [methods.md, manifolds.md, paper.md, performance.md, architecture.md]
