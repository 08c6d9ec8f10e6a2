site_name: jesf
strict: true
use_directory_urls: false # so that it reads from disk too
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [ci/site_hooks.py]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true # Fit's properties are made at run time
            inherited_members: true
            filters: ["!^_", "!^(lonlat|anisotropy)$"] # which would show their types' docstrings
            heading_level: 3
            show_root_heading: true
            show_bases: false
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            docstring_section_style: list
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - choosing.md
  - Guides: [notebooks/genes.md, notebooks/survey.md, notebooks/climate.md, notebooks/houses.md]
  - screening.md
  - Input: [data.md, anndata.md, xarray.md, formulas.md, command-line.md]
  - Models:
      [counts.md, groups.md, samples.md, varying.md, local.md, smooth.md, time.md, transforms.md, quantiles.md, areas.md]
  - Results: [inference.md, prediction.md, sharing.md, diagnostics.md, plots.md, saving.md]
  - Look up: [api.md, reference.md, other-packages.md, spmoran.md, upgrading.md]
  - Scale: [devices.md, performance.md, comparison.md]
  - Background: [method.md, limits.md, paper.md, architecture.md, format.md]
