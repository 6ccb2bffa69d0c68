"""make fuzz: atheris runs each target in `targets`. Add what it finds to test_fuzz_findings.py."""
