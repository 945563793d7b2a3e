site_name: otexact
site_description: Fast, exact optimal transport for machine-learning pipelines
strict: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Signatures hold the types for checkers, and docstrings those for people.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: public
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
nav:
  - Home: index.md
  - Installing: install.md
  - Coming from POT: pot.md
  - Gallery: gallery.md
  - Guides:
      - Cost matrices: matrices.md
      - Unequal masses: unbalanced.md
      - Clouds, images and graphs: geometry.md
      - Large problems: scale.md
      - Shapes and barycenters: gromov.md
      - Matching: matching.md
      - Balanced assignment and clustering: balanced.md
      - PyTorch: torch.md
      - JAX: jax.md
      - scikit-learn: sklearn.md
      - New points: new-points.md
      - Recipes: recipes.md
  - Reference:
      - API overview: api.md
      - Functions and classes: reference.md
      - Benchmarks: benchmarks.md
  - Background:
      - Choosing a method: methods.md
      - The papers: papers.md
      - Bibliography: bibliography.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md
