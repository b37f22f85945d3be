title: Parity
start_date: 2024-01-01 00:00:00
end_date: 2099-12-31 23:59:59

leaderboard:
  - id: 1
    schema:
      labels: [Accuracy]
      default_order_by: Accuracy

challenge_phases:
  - id: 1
    codename: dev
    test_annotation_file: annotations/dev.json
    max_submissions_per_day: 100
  - id: 2
    codename: test
    test_annotation_file: annotations/test.json
    disable_logs: True
    max_submissions: 5

dataset_splits:
  - id: 1
    codename: dev_split
  - id: 2
    codename: test_split

# A visibility of 3 is for everyone, and 1 is for the host alone.
challenge_phase_splits:
  - challenge_phase_id: 1
    dataset_split_id: 1
    leaderboard_id: 1
    visibility: 3
  - challenge_phase_id: 2
    dataset_split_id: 2
    leaderboard_id: 1
    visibility: 1
