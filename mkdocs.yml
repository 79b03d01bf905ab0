site_name: spjax
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            merge_init_into_class: true
            show_signature_annotations: false
            docstring_section_style: list
            docstring_options: {warnings: false}
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - Data:
      - files.md
      - shell.md
  - Models:
      - everyday.md
      - fitting.md
      - smooths.md
      - gibbs.md
      - many.md
      - cox.md
      - likelihood.md
      - bayes.md
      - checks.md
      - simulation.md
  - JAX:
      - layers.md
      - devices.md
      - extending.md
  - Reference:
      - reference.md
      - spatstat.md
      - limits.md
      - format.md
      - speed.md
      - results.md
      - architecture.md
