site_name: ldmtorch
use_directory_urls: false # so that site/index.html opens from the disk
hooks: [docs/site/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  links: {anchors: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            line_length: 90
            filters: ["!^_"]
            inherited_members: true
            show_if_no_docstring: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
