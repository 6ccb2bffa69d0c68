"""make fuzz: atheris runs each target in `targets`. Add what it finds to test_findings.py."""
