"""Lists the packages, since pyproject.toml cannot both search for them and add configs/ under another name."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["cpf_torch*"]), "cpf_torch.configs"],
    package_dir={"cpf_torch": "cpf_torch", "cpf_torch.configs": "configs"},
)
