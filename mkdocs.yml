site_name: Earmark
site_dir: build/site
use_directory_urls: false
theme: { name: readthedocs, highlightjs: false }
validation: { anchors: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options: { show_source: false, show_root_heading: true, show_bases: false }
nav:
  - index.md
  - recipes.md
  - campaign.md
  - contacts.md
  - formulas.md
  - steering.md
  - solving.md
  - after.md
  - live.md
  - tables.md
  - identity.md
  - databases.md
  - experiments.md
  - scale.md
  - method.md
  - benchmarks.md
  - study.md
  - api.md
