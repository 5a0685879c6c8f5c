"""`python -m cpf_torch` is the `cpf` command."""

from cpf_torch.cli import main

if __name__ == "__main__":
    main()
