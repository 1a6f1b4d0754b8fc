site_name: torchadmm
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [scripts/maintenance/site_hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
nav:
  - Home: index.md
  - tutorial.md
  - Guides: [layers.md, networks.md, terms.md, solver.md, penalty.md, problems.md, learning.md, sporco.md]
  - Pictures: [command-line.md, denoising.md, formats.md]
  - Convergence: [monitoring.md, curves.md, troubleshooting.md]
  - Results: [examples.md, benchmarks.md, paper.md]
  - Reference: [api.md, internals.md]
