site_name: jaxdiag
site_description: The diagonal of a matrix known only through its products, in JAX.
strict: true
exclude_docs: "*.py"
hooks: [docs/mathml.py]
extra_css: [style.css]
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

nav:
  - Getting started: index.md
  - Choosing a method and m: methods.md
  - Error bars and what is proven: error-bars.md
  - Inverses and matrix functions: operators.md
  - Every entry right: every-entry.md
  - Network curvature: networks.md
  - Optimizers: optimizers.md
  - Scaling: scaling.md
  - Benchmarks: benchmarks.md
  - Moving from matfree and optax: migrating.md
  - API reference: api.md
  - Architecture: architecture.md
  - What stays compatible: compatibility.md

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 80
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
