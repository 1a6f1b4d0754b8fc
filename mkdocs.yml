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
  - Layers: [layers.md, networks.md, lasso.md, terms.md, learning.md, sporco.md]
  - Solving: [solver.md, problems.md, monitoring.md, troubleshooting.md]
  - Pictures: [command-line.md, formats.md]
  - Results: [examples.md, benchmarks.md]
  - Reference: [api.md, internals.md, changelog.md]
