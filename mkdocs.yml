site_name: acgdjax
site_description: Optimisation under function constraints, in JAX
# The built site then opens from the file system, with no server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

exclude_docs: "*.py"
extra_css: [tables.css]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Stating a problem: problems.md
      - From other libraries: migration.md
  - Guides:
      - Choosing a solver: solvers.md
      - Explaining an answer: explanations.md
      - Compile time and long solves: compile-time.md
      - Norms and maxima: nonsmooth.md
      - Matrices: matrices.md
      - Local minima: local-minima.md
      - Large problems: large-problems.md
      - Sparse problems and control: sparse.md
      - Derivatives: derivatives.md
      - Batches and devices: batches.md
      - Training on minibatches: minibatches.md
      - Applications: applications.md
      - Comparing and writing solvers: research.md
  - Reference:
      - Statuses and remedies: statuses.md
      - API: api.md
      - Glossary: glossary.md
  - How it works:
      - The default solver: default-solver.md
      - Termination: termination.md
      - The paper's methods: methods.md
      - Architecture: architecture.md
  - Measurements:
      - Reliability: reliability.md
      - Performance: performance.md
      - Reproducing the paper: reproduction.md
      - Running experiments: experiments.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Records become dataclasses at run time, so their signatures are not in the source.
            force_inspection: true
            extensions: [docs/without_builtin_docstrings.py]
            heading_level: 3
            show_root_heading: true
            filters: ["!^_"]
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
