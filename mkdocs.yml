site_name: coreg-dask
site_description: Automatic georegistration and sub-pixel co-registration of satellite scenes, on Dask
use_directory_urls: false # so that site/index.html can be browsed without a server

theme:
  name: material
  font: false # the pages need no network
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Home: index.md
  - tutorial.md
  - How to:
      - how-to/block.md
      - how-to/cube.md
      - how-to/landslide.md
      - how-to/coarse-reference.md
      - how-to/other-layers.md
      - how-to/deliveries.md
      - how-to/refusals.md
      - arosics.md
      - deployment.md
  - Reference:
      - command-line.md
      - python-api.md
      - reference.md
      - inputs.md
      - outputs.md
      - coordinates.md
      - CHANGELOG.md
  - Background:
      - methods.md
      - glossary.md
      - accuracy.md
      - performance.md
      - architecture.md

not_in_nav: coreg_dask/data/README.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

hooks: [tools/manual_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            extensions: [tools/manual_docstrings.py]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
