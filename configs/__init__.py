"""Hydra's configuration groups. They are installed as the package `cpf_torch.configs`."""
