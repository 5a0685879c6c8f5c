site_name: cpf_torch
site_description: Variable selection with a controlled false discovery rate
use_directory_urls: false # so that the built site opens from a folder, without a server
hooks: [scripts/site/hooks.py]
watch: [cpf_torch, examples, README.md, CHANGELOG.md, CONTRIBUTING.md]

theme:
  name: material
  font: false # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.sections]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - index.md
      - walkthrough.md
      - examples.md
      - guarantees.md
  - Your analysis:
      - input.md
      - outcome_types.md
      - designs.md
      - wide_tables.md
      - p_values.md
      - credible_sets.md
      - effects.md
      - validation.md
      - modifiers.md
  - Methods:
      - methods.md
      - sparsenet.md
      - samplers.md
      - benchmarks.md
      - hard_tables.md
      - glossary.md
      - bibliography.md
  - Research:
      - own_model.md
      - holdout.md
      - outcomes.md
      - paper.md
      - training.md
      - sweeps.md
      - gpu.md
      - clusters.md
  - Reference:
      - reference.md
      - api/analysis.md
      - api/knockoffs.md
      - api/models.md
      - api/statistics.md
      - changelog.md
  - Contributors:
      - contributing.md
      - architecture.md
