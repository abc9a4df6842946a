# For `promtool test rules`. In each case the instance "firing" must raise the alert and no other, and "quiet" none.
rule_files: [alerts.yml]

tests:
  - name: StitchDown
    interval: 1m
    input_series:
      - { series: 'up{instance="firing",job="stitch-fwd"}', values: '0x40' }
      - { series: 'up{instance="quiet",job="stitch-fwd"}', values: '1x29 0 1x9' }
      - { series: 'up{instance="quiet",job="other"}', values: '0x40' }
    promql_expr_test:
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchDown",instance="firing"}', value: 1 }]

  - name: StitchPortDown
    interval: 1m
    input_series:
      - { series: 'stitch_port_up{instance="firing",port="wan"}', values: '0x40' }
      - { series: 'stitch_port_up{instance="quiet",port="wan"}', values: '1x29 0 1x9' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchPortDown",instance="firing"}', value: 1 }]

  - name: StitchAgentDisconnected
    interval: 1m
    input_series:
      - { series: 'stitch_ring_connected{instance="firing"}', values: '0x40' }
      - { series: 'stitch_ring_connected{instance="quiet"}', values: '0x40' }
      - { series: 'stitch_ring_connects_total{instance="firing"}', values: '1x40' }
      - { series: 'stitch_ring_connects_total{instance="quiet"}', values: '0x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchAgentDisconnected",instance="firing"}', value: 1 }]

  - name: StitchOverloaded
    interval: 1m
    input_series:
      - { series: 'stitch_nic_missed_packets_total{instance="firing",port="wan"}', values: '0+10x40' }
      - { series: 'stitch_nic_missed_packets_total{instance="quiet",port="wan"}', values: '7x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchOverloaded",instance="firing"}', value: 1 }]

  - name: StitchPortFull
    interval: 1m
    input_series:
      - { series: 'stitch_dropped_packets_total{instance="firing",reason="tx_full"}', values: '0+10x40' }
      - { series: 'stitch_dropped_packets_total{instance="quiet",reason="tx_full"}', values: '7x40' }
      - { series: 'stitch_dropped_packets_total{instance="quiet",reason="no_route"}', values: '0+10x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchPortFull",instance="firing"}', value: 1 }]

  - name: StitchReloadRejected
    interval: 1m
    input_series:
      - { series: 'stitch_reloads_total{instance="firing",result="rejected"}', values: '0x27 1x12' }
      - { series: 'stitch_reloads_total{instance="quiet",result="rejected"}', values: '7x40' }
      - { series: 'stitch_bgp_reloads_total{instance="firing",job="stitch-bgp",result="rejected"}', values: '0x27 1x12' }
      - { series: 'stitch_bgp_reloads_total{instance="quiet",job="stitch-bgp",result="rejected"}', values: '7x40' }
      - { series: 'stitch_reloads_total{instance="quiet",result="applied"}', values: '0+10x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchReloadRejected",instance="firing"}', value: 2 }]

  - name: StitchLinkDown
    interval: 1m
    input_series:
      - { series: 'stitch_link_up{instance="firing",gateway="10.255.0.2"}', values: '0x40' }
      - { series: 'stitch_link_up{instance="quiet",gateway="10.255.0.2"}', values: '1x28 0 0 1x9' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchLinkDown",instance="firing"}', value: 1 }]

  - name: StitchLinkLossy
    interval: 1m
    input_series:
      - { series: 'stitch_link_loss_ratio{instance="firing",gateway="10.255.0.2"}', values: '0.05x40' }
      - { series: 'stitch_link_loss_ratio{instance="quiet",gateway="10.255.0.2"}', values: '0.01x40' }
      - { series: 'stitch_link_up{instance="firing",gateway="10.255.0.2"}', values: '1x40' }
      - { series: 'stitch_link_up{instance="quiet",gateway="10.255.0.2"}', values: '1x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchLinkLossy",instance="firing"}', value: 1 }]

  - name: StitchTunnelsDown
    interval: 1m
    input_series:
      - { series: 'stitch_tunnels{instance="firing",state="down"}', values: '2x40' }
      - { series: 'stitch_tunnels{instance="quiet",state="down"}', values: '0x40' }
      - { series: 'stitch_tunnels{instance="quiet",state="up"}', values: '2x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchTunnelsDown",instance="firing"}', value: 1 }]

  - name: StitchIkePeersDown
    interval: 1m
    input_series:
      - { series: 'stitch_ike_peers{instance="firing",state="no-sa"}', values: '1x40' }
      - { series: 'stitch_ike_peers{instance="quiet",state="no-sa"}', values: '0x40' }
      - { series: 'stitch_ike_peers{instance="quiet",state="up"}', values: '2x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchIkePeersDown",instance="firing"}', value: 1 }]

  - name: StitchKeysOverdue
    interval: 1m
    input_series:
      - { series: 'stitch_overdue_tunnels{instance="firing"}', values: '1x40' }
      - { series: 'stitch_overdue_tunnels{instance="quiet"}', values: '0x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchKeysOverdue",instance="firing"}', value: 1 }]

  - name: StitchTransitPolicyUnmet
    interval: 1m
    input_series:
      - { series: 'stitch_dropped_packets_total{instance="firing",reason="transit_policy"}', values: '0x27 1x12' }
      - { series: 'stitch_dropped_packets_total{instance="quiet",reason="transit_policy"}', values: '7x40' }
      - { series: 'stitch_dropped_packets_total{instance="quiet",reason="no_route"}', values: '0+10x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchTransitPolicyUnmet",instance="firing"}', value: 1 }]

  - name: StitchTtlExpiring
    interval: 1m
    input_series:
      - { series: 'stitch_dropped_packets_total{instance="firing",reason="ttl_expired"}', values: '0+10x40' }
      - { series: 'stitch_dropped_packets_total{instance="quiet",reason="ttl_expired"}', values: '0+1x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchTtlExpiring",instance="firing"}', value: 1 }]

  - name: StitchSessionDown
    interval: 1m
    input_series:
      - { series: 'stitch_bgp_session_up{instance="firing",peer="rr"}', values: '0x40' }
      - { series: 'stitch_bgp_session_up{instance="quiet",peer="rr"}', values: '1x26 0x13' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchSessionDown",instance="firing"}', value: 1 }]

  - name: StitchSessionFlapping
    interval: 1m
    input_series:
      - { series: 'stitch_bgp_sessions_established_total{instance="firing",peer="rr"}', values: '0+1x40' }
      - { series: 'stitch_bgp_sessions_established_total{instance="quiet",peer="rr"}', values: '0x27 1x12' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchSessionFlapping",instance="firing"}', value: 1 }]

  - name: StitchHeadless
    interval: 1m
    input_series:
      - { series: 'stitch_bgp_headless{instance="firing"}', values: '1x40' }
      - { series: 'stitch_bgp_headless{instance="quiet"}', values: '0x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchHeadless",instance="firing"}', value: 1 }]

  - name: StitchRoutesUnresolved
    interval: 1m
    input_series:
      - { series: 'stitch_bgp_vpn_prefixes{instance="firing",state="unresolved"}', values: '3x40' }
      - { series: 'stitch_bgp_vpn_prefixes{instance="quiet",state="unresolved"}', values: '0x40' }
      - { series: 'stitch_bgp_vpn_prefixes{instance="quiet",state="resolved"}', values: '3x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchRoutesUnresolved",instance="firing"}', value: 1 }]

  - name: StitchCertificateExpiring
    interval: 1m
    input_series:
      - { series: 'stitch_bgp_tls_expiry_timestamp_seconds{instance="firing",kind="node"}', values: '1123200x40' }
      - { series: 'stitch_bgp_tls_expiry_timestamp_seconds{instance="quiet",kind="node"}', values: '1296000x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchCertificateExpiring",instance="firing"}', value: 1 }]

  - name: StitchAuthFailing
    interval: 1m
    input_series:
      - { series: 'stitch_dropped_packets_total{instance="firing",reason="auth_failed"}', values: '0+10x40' }
      - { series: 'stitch_dropped_packets_total{instance="quiet",reason="auth_failed"}', values: '0x27 1x12' }
      - { series: 'stitch_dropped_packets_total{instance="firing",reason="decrypt_failed"}', values: '0+10x40' }
      - { series: 'stitch_dropped_packets_total{instance="quiet",reason="decrypt_failed"}', values: '7x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchAuthFailing",instance="firing"}', value: 2 }]

  - name: StitchReplays
    interval: 1m
    input_series:
      - { series: 'stitch_dropped_packets_total{instance="firing",reason="replayed"}', values: '0+100x40' }
      - { series: 'stitch_dropped_packets_total{instance="quiet",reason="replayed"}', values: '0+10x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchReplays",instance="firing"}', value: 1 }]

  - name: StitchRoutesRefused
    interval: 1m
    input_series:
      - { series: 'stitch_bgp_rejected_routes_total{instance="firing",reason="not_granted"}', values: '0x27 1x12' }
      - { series: 'stitch_bgp_rejected_routes_total{instance="quiet",reason="not_granted"}', values: '7x40' }
      - { series: 'stitch_bgp_rejected_routes_total{instance="quiet",reason="not_imported"}', values: '0+10x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchRoutesRefused",instance="firing"}', value: 1 }]

  - name: StitchEventsLost
    interval: 1m
    input_series:
      - { series: 'stitch_event_deliveries_total{instance="firing",result="lost"}', values: '0x27 1x12' }
      - { series: 'stitch_event_deliveries_total{instance="quiet",result="lost"}', values: '7x40' }
      - { series: 'stitch_event_deliveries_total{instance="quiet",result="delivered"}', values: '0+10x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchEventsLost",instance="firing"}', value: 1 }]

  - name: StitchUsageNotSaved
    interval: 1m
    input_series:
      - { series: 'stitch_usage_save_failures_total{instance="firing"}', values: '0x27 1x12' }
      - { series: 'stitch_usage_save_failures_total{instance="quiet"}', values: '7x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchUsageNotSaved",instance="firing"}', value: 1 }]

  - name: StitchUsageFolded
    interval: 1m
    input_series:
      - { series: 'stitch_usage_folded_packets_total{instance="firing"}', values: '0x27 1x12' }
      - { series: 'stitch_usage_folded_packets_total{instance="quiet"}', values: '7x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchUsageFolded",instance="firing"}', value: 1 }]

  - name: StitchIpfixFailing
    interval: 1m
    input_series:
      - { series: 'stitch_ipfix_failures_total{instance="firing"}', values: '0x27 1x12' }
      - { series: 'stitch_ipfix_failures_total{instance="quiet"}', values: '7x40' }
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StitchIpfixFailing",instance="firing"}', value: 1 }]
