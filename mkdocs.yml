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
extra_css: [site.css, pygments.css]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
nav:
  - Home: index.md
  - tutorial.md
  - how-it-works.md
  - choosing.md
  - Guides: [layers.md, lasso.md, networks.md, gpu.md, terms.md, solver.md, penalty.md, problems.md, learning.md, sporco.md]
  - Pictures: [command-line.md, denoising.md, formats.md]
  - Convergence: [monitoring.md, curves.md, troubleshooting.md]
  - Results: [examples.md, benchmarks.md, paper.md]
  - Reference: [glossary.md, api.md, internals.md, changelog.md]
