site_name: relay-env
site_description: A Gymnasium benchmark for scheduling buffer-aided relay networks
site_dir: site
strict: true
use_directory_urls: false
exclude_docs: site/
hooks: [docs/site/hooks.py]
validation: {anchors: warn, unrecognized_links: warn, omitted_files: warn, absolute_links: warn}
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
nav:
  - Get started:
      - Overview: index.md
      - tutorial.md
      - Installing: machines.md
  - Environments: environments.md
  - Guides:
      - Train your own agent: training.md
      - evaluation.md
      - benchmark.md
      - letter.md
      - sweeps.md
      - extending.md
      - channels.md
      - multiagent.md
      - libraries.md
  - Results:
      - Learned against analytic: results.md
      - paper.md
      - speed.md
  - Reference:
      - Spaces, rewards and fields: environment.md
      - schedulers.md
      - systems.md
      - command.md
      - api.md
      - glossary.md
  - Methods:
      - model.md
      - ceilings.md
      - development.md
