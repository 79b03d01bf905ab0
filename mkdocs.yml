site_name: spjax
site_description: Fast, differentiable inference for spatial point processes, in JAX
use_directory_urls: false  # so that a built site also opens from its files
theme:
  name: material
  font: false  # the site loads nothing from another host
  logo: assets/logo.svg
  favicon: assets/logo.svg
  palette:
    primary: custom
    accent: custom
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
extra_css:
  - assets/manual.css
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - admonition
  - footnotes
  - tables
  - toc: {permalink: true, toc_depth: 4}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
hooks:
  - tools/reference.py
  - tools/rendering.py
plugins:
  - search:
      separator: '[\s\-.,:()=`"]+'  # so that "envelope" finds sp.envelope(...)
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            line_length: 80
            show_source: false
            show_bases: false
            show_labels: false
            show_overloads: false
            show_attribute_values: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warnings: false, returns_multiple_items: false, returns_named_value: false}
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - choosing.md
      - Phrase books:
          - spatstat.md
          - mgcv.md
          - squidpy.md
  - Guides:
      - Data:
          - files.md
          - everyday.md
          - shell.md
      - Models:
          - fitting.md
          - smooths.md
          - cox.md
          - fields.md
          - gibbs.md
          - determinantal.md
          - many.md
          - time.md
          - hawkes.md
      - Inference and checks:
          - checks.md
          - simulation.md
          - likelihood.md
          - bayes.md
      - Larger programs:
          - layers.md
          - devices.md
          - extending.md
  - Worked analyses:
      - Overview and data: analyses/index.md
      - analyses/rain-forest.md
      - analyses/regular-pattern.md
      - analyses/posterior-map.md
      - analyses/islets.md
      - analyses/many-species.md
      - analyses/species-distribution.md
      - analyses/disease.md
      - analyses/neural.md
  - Reference:
      - reference.md
      - reference/data.md
      - reference/exploring.md
      - reference/models.md
      - reference/gibbs.md
      - reference/time.md
      - reference/fitting.md
      - reference/fits.md
      - reference/checks.md
      - reference/simulation.md
      - reference/bayes.md
      - reference/layers.md
      - reference/extending.md
      - reference/settings.md
  - Evidence and design:
      - results.md
      - speed.md
      - limits.md
      - format.md
      - architecture.md
