asyncapi: 3.0.0
info:
  title: Edgefare
  version: '1'
  description: The daemon's topics. Read with isolation.level=read_committed to see whole periods.
defaultContentType: application/json
channels:
  demand:
    address: '{prefix}.demand'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      demand:
        payload:
          $ref: ./schemas/demand.json
        bindings:
          kafka:
            key:
              type: string
              description: service/access point
  node-status:
    address: '{prefix}.node-status'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      node-status:
        payload:
          $ref: ./schemas/node-status.json
        bindings:
          kafka:
            key:
              type: string
              description: node
  provider-prices:
    address: '{prefix}.provider-prices'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      provider-prices:
        payload:
          $ref: ./schemas/provider-prices.json
        bindings:
          kafka:
            key:
              type: string
              description: service, node or cloud
  control:
    address: '{prefix}.control'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      control:
        payload:
          $ref: ./schemas/control.json
        bindings:
          kafka:
            key:
              type: string
              description: kind/subject
  prices:
    address: '{prefix}.prices'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      prices:
        payload:
          $ref: ./schemas/prices.json
        bindings:
          kafka:
            key:
              type: string
              description: node
  allocations:
    address: '{prefix}.allocations'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      allocations:
        payload:
          $ref: ./schemas/allocations.json
        bindings:
          kafka:
            key:
              type: string
              description: service
  plans:
    address: '{prefix}.plans'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      plans:
        payload:
          $ref: ./schemas/plans.json
        bindings:
          kafka:
            key:
              type: string
              description: period, or period/part
  dead-letters:
    address: '{prefix}.dead-letters'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      dead-letters:
        payload:
          $ref: ./schemas/dead-letters.json
        bindings:
          kafka:
            key:
              type: string
              description: topic/partition/offset
operations:
  demand:
    action: receive
    channel:
      $ref: '#/channels/demand'
  node-status:
    action: receive
    channel:
      $ref: '#/channels/node-status'
  provider-prices:
    action: receive
    channel:
      $ref: '#/channels/provider-prices'
  control:
    action: receive
    channel:
      $ref: '#/channels/control'
  prices:
    action: send
    channel:
      $ref: '#/channels/prices'
  allocations:
    action: send
    channel:
      $ref: '#/channels/allocations'
  plans:
    action: send
    channel:
      $ref: '#/channels/plans'
  dead-letters:
    action: send
    channel:
      $ref: '#/channels/dead-letters'
