site_name: jaxteg
site_description: Size stochastic production and service systems
strict: true
use_directory_urls: false  # so that the built pages also open straight from the disk
hooks: [scripts/manual_pages.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # parts of the docstrings are filled in as the package is imported
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - index.md
  - gallery.md
  - Tutorials:
      - tutorials/line-from-a-spreadsheet.md
      - tutorials/service-desk.md
      - tutorials/job-shop.md
      - tutorials/from-a-log.md
      - tutorials/petri-net.md
      - tutorials/batch-experiments.md
  - Guides:
      - guides/bottlenecks.md
      - guides/compare.md
      - guides/search.md
      - guides/layouts.md
      - guides/precision.md
      - guides/measured-times.md
      - guides/deadlocks.md
      - guides/reports.md
      - guides/own-code.md
      - guides/gpus-and-clusters.md
  - Reference:
      - reference/model-file.md
      - reference/lines.md
      - reference/products.md
      - reference/downtime.md
      - reference/rules.md
      - reference/measures.md
      - reference/tables.md
      - reference/data.md
      - reference/imports.md
      - reference/commands.md
      - reference/methods.md
      - reference/engines.md
      - reference/python.md
      - reference/api.md
  - Background:
      - background/recursion.md
      - background/estimates.md
      - background/searches.md
      - background/calibration.md
      - background/performance.md
      - background/other-simulators.md
      - background/glossary.md
      - background/bibliography.md
  - For contributors:
      - contributing/architecture.md
      - contributing/extending.md
  - changelog.md
