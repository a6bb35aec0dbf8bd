# pip install ".[docs]" && mkdocs serve
site_name: jaxpop
site_description: How many components are there? Population-based reversible-jump MCMC in JAX.
site_dir: build/site
strict: true
# So that the built site can be opened from its folder, with no server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]

# The hooks put the gallery after the tutorial.
nav:
  - The ideas: index.md
  - Tutorial: tutorial.md
  - How to:
      - Write your own model: own-model.md
      - Find clusters: mixtures.md
      - Choose predictors: variable-selection.md
      - Read a table: tables.md
      - Use the results: results.md
      - Read the diagnostics: diagnostics.md
      - Tune a ladder, and get the evidence: ladders.md
      - Write your own moves: own-moves.md
      - Save and resume: long-runs.md
      - Use cores and GPUs: devices.md
      - Come from Eryn: from-eryn.md
  - Reference:
      - The API in brief: api.md
      - The API in full: reference.md
      - How your model is sampled: own-model-sampler.md
      - The method: method.md
      - Theory: theory.md
      - The paper's study: gene-expression.md
      - Performance: performance.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The reader's own fonts: the site fetches nothing from elsewhere.
  palette: {primary: blue grey}
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [stylesheets/site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
            docstring_section_style: list
            # One entry may describe two arguments, and attributes take their types from the code.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
