site_name: vamp-torch
site_description: MRI reconstruction by Damped Denoising Vector AMP, in PyTorch
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder, with no server
strict: true
theme: readthedocs
hooks: [docs/site_files.py]

# Paths are relative to the repository's root. The pages in api/ are generated from the docstrings.
nav:
  - Overview: README.md
  - Using it:
      - docs/reconstructing.md
      - docs/concepts.md
      - docs/series.md
      - docs/non-cartesian.md
      - docs/serving.md
      - docs/trust.md
      - docs/comparing.md
      - docs/python.md
      - docs/training.md
      - docs/examples.md
  - Reference:
      - docs/processing.md
      - docs/streams.md
      - docs/solvers.md
      - docs/formats.md
      - docs/image-inputs.md
      - docs/outputs.md
      - docs/performance.md
      - denoisers/README.md
  - API:
      - api/vamp_torch.md
      - api/vamp_torch.operators.md
      - api/vamp_torch.denoisers.md
      - api/vamp_torch.solvers.md
      - api/vamp_torch.metrics.md
      - api/vamp_torch.training.md
  - Results:
      - docs/paper.md
      - docs/benchmarks.md
      - docs/throughput.md
      - benchmarks/README.md
  - Development:
      - docs/architecture.md
      - CONTRIBUTING.md
      - CHANGELOG.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}

plugins:
  - search
  - autorefs: {resolve_closest: true}
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            filters: public
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_source: false
