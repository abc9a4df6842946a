# Alert rules for Prometheus. Only StitchDown minds what the jobs are called: their names must start with "stitch".
groups:
  - name: stitch-node
    rules:
      - alert: StitchDown
        expr: up{job=~"stitch.*"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: 'The program does not answer'
          description: 'See `systemctl status` and its log.'
      - alert: StitchPortDown
        expr: stitch_port_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: 'Port {{ $labels.port }} has no link'
          description: 'See `stitch-fwd show ports`.'
      - alert: StitchAgentDisconnected
        expr: stitch_ring_connected == 0 and stitch_ring_connects_total > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: 'The forwarder has lost its agent'
          description: 'It runs on what it last heard, and withdrawals do not reach it.'
      - alert: StitchOverloaded
        expr: rate(stitch_nic_missed_packets_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Port {{ $labels.port }} loses packets to a full receive queue'
          description: 'Add workers, or set idle = "spin".'
      - alert: StitchPortFull
        expr: sum without (worker) (rate(stitch_dropped_packets_total{reason="tx_full"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'Packets from port {{ $labels.port }} find a full transmit queue'
          description: 'The port that they leave by is too slow for them.'
      - alert: StitchReloadRejected
        expr: >-
          increase(stitch_reloads_total{result="rejected"}[1h]) > 0
          or increase(stitch_bgp_reloads_total{result="rejected"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'A reload was rejected'
          description: 'The file on disk may not be the config in force. `check` says why.'

  - name: stitch-paths
    rules:
      - alert: StitchLinkDown
        expr: stitch_link_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: 'The link to gateway {{ $labels.gateway }} is down'
          description: 'See `stitch-fwd show bfd`.'
      - alert: StitchLinkLossy
        expr: avg_over_time(stitch_link_loss_ratio[5m]) > 0.02 and stitch_link_up == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The link to gateway {{ $labels.gateway }} loses {{ $value | humanizePercentage }}'
          description: 'That is of its echoes, there and back.'
      - alert: StitchTunnelsDown
        expr: stitch_tunnels{state="down"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} tunnels have no working path'
          description: 'See `stitch-fwd show tunnels` and `show paths`.'
      - alert: StitchIkePeersDown
        expr: stitch_ike_peers{state="no-sa"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} IKEv2 peers lack an SA'
          description: 'See `stitch-fwd show ike` and `swanctl --list-sas`.'
      - alert: StitchKeysOverdue
        expr: stitch_overdue_tunnels > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} tunnels send on an SA past its lifetime'
          description: 'New keys do not get through the reflector.'
      - alert: StitchTransitPolicyUnmet
        expr: sum without (worker) (rate(stitch_dropped_packets_total{reason="transit_policy"}[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: 'A mandatory Include or Exclude cannot be met'
          description: 'The event transit_policy names the sender.'
      - alert: StitchTtlExpiring
        expr: sum without (worker) (increase(stitch_dropped_packets_total{reason="ttl_expired"}[5m])) > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Packets keep running out of TTL'
          description: 'There is a loop, or an edge allows too few gateways.'

  - name: stitch-bgp
    rules:
      - alert: StitchSessionDown
        expr: stitch_bgp_session_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The session with {{ $labels.peer }} is down'
          description: '`stitch-bgp show peers` has its last error.'
      - alert: StitchSessionFlapping
        expr: increase(stitch_bgp_sessions_established_total[15m]) > 3
        labels: { severity: warning }
        annotations:
          summary: 'The session with {{ $labels.peer }} comes and goes'
          description: '`stitch-bgp show peers` has its last error.'
      - alert: StitchHeadless
        expr: stitch_bgp_headless == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: 'No session brings this node news'
          description: 'It runs on kept routes until stitch_bgp_headless_remaining_seconds is 0.'
      - alert: StitchRoutesUnresolved
        expr: stitch_bgp_vpn_prefixes{state="unresolved"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} routes of VPN {{ $labels.vpn }} lead to no known edge or port'
          description: '`stitch-bgp show vpns` says why.'
      - alert: StitchCertificateExpiring
        expr: stitch_bgp_tls_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: 'The {{ $labels.kind }} {{ $labels.name }} runs out in {{ $value | humanizeDuration }}'
          description: 'Renew it, and reload.'

  - name: stitch-security
    rules:
      - alert: StitchAuthFailing
        expr: sum without (worker) (rate(stitch_dropped_packets_total{reason=~"auth_failed|decrypt_failed"}[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Packets on port {{ $labels.port }} keep dropping as {{ $labels.reason }}'
          description: 'Keys differ, or someone forges packets. The events name the sender.'
      - alert: StitchReplays
        expr: sum without (worker) (rate(stitch_dropped_packets_total{reason="replayed"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'Packets on port {{ $labels.port }} are replayed'
          description: 'Someone replays them, or they are reordered by more than replay-window.'
      - alert: StitchRoutesRefused
        expr: increase(stitch_bgp_rejected_routes_total{reason=~"not_granted|foreign_node|not_gateway"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.peer }} has sent routes that it may not'
          description: 'See `stitch-bgp show rejected`.'

  - name: stitch-reporting
    rules:
      - alert: StitchEventsLost
        expr: increase(stitch_event_deliveries_total{result="lost"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'Events do not reach the {{ $labels.receiver }}'
          description: 'The log has them, and says why.'
      - alert: StitchUsageNotSaved
        expr: increase(stitch_usage_save_failures_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: 'The usage totals cannot be saved'
          description: 'A restart would lose them. The log says why.'
      - alert: StitchUsageFolded
        expr: increase(stitch_usage_folded_packets_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'Usage has lost detail to a full table'
          description: 'Its sums are still right. Raise flow-cache.'
      - alert: StitchIpfixFailing
        expr: increase(stitch_ipfix_failures_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'IPFIX records are being lost'
          description: 'A collector is down, or cannot be reached.'
