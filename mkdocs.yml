site_name: fastpop
site_dir: .venv/site
use_directory_urls: false  # so that the built manual opens from a folder
theme:
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            force_inspection: true
            show_source: false
            show_root_toc_entry: false
            separate_signature: true
            filters: ["!^_"]
nav:
  - index.md
  - Start: [tutorial.md, worked-example.md, which-method.md, census.md, populationsim.md]
  - Methods: [synthesize.md, crosswalks.md, allocate.md, generate.md, assemble.md, group.md, plausibility.md, transition.md, place.md, assign.md, fuse.md, schedule.md]
  - Running: [project-file.md, chains.md, input-files.md, output.md, accuracy.md, large-regions.md, compiling.md]
  - Reference: [reference.md, api.md, mathematics.md, performance.md, architecture.md, bibliography.md]
