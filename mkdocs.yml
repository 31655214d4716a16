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
  - install.md
  - tutorial.md
  - Using it: [commands.md, files.md, networks.md, unbalanced.md, batches.md, controls.md, planning.md, failures.md]
  - Other tools: [matpower.md, opendss.md, pandapower.md, power-grid-model.md, pypower.md]
  - The method: [methods.md, manifolds.md, paper.md, architecture.md]
  - performance.md
  - api.md
