site_name: torchlc
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__
theme:
  name: material
  # The site loads nothing from elsewhere.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra:
  polyfills: [scripts/iframe-worker.js]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # As on GitHub, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
hooks: [docs/gallery.py]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "!extra_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - For biologists:
      - From your files to a paper: tutorial.md
      - Metabolites and other many outcomes: many-outcomes.md
      - The command: command.md
      - File formats: data.md
      - Which parts change: associations.md
      - Which parts predict: selection.md
  - For PyTorch users:
      - From a layer to a network: layer.md
      - Learning through the fit: learning.md
      - Batches: batches.md
      - Gradients: gradients.md
      - Deployment: deployment.md
      - Your own loss or penalty: extending.md
  - The models:
      - The objective: model.md
      - From the paper to the code: method.md
      - Survival, classes and counts: outcomes.md
      - Published estimators: estimators.md
      - scikit-learn: scikit-learn.md
      - Moving from c-lasso: c-lasso.md
  - Evidence:
      - Do the findings hold?: calibration.md
      - Performance: performance.md
      - The paper's figures: paper.md
      - The data: example-data.md
  - Reference:
      - Start here: reference/index.md
      - Models: reference/models.md
      - Networks and learning: reference/networks.md
      - Selection and findings: reference/findings.md
      - Data: reference/data.md
      - Plots: reference/plots.md
      - Glossary: glossary.md
      - Upgrading: upgrading.md
  - For maintainers:
      - Architecture: architecture.md
      - The solver: solver.md
      - Contributing: contributing.md
