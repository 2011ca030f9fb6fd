asyncapi: 3.0.0
info:
  title: Edgefare
  version: '1'
  description: The daemon's topics. Read with isolation.level=read_committed to see whole periods. An
    event's JSON may follow a byte order mark, or Schema Registry's five-byte prefix.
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
      demand-binary-cloudevent:
        headers:
          type: object
          properties:
            ce_specversion:
              type: string
            ce_type:
              type: string
            ce_time:
              type: string
          required:
          - ce_specversion
        payload:
          anyOf:
          - $ref: ./schemas/demand.json#/definitions/DemandData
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
      node-status-binary-cloudevent:
        headers:
          type: object
          properties:
            ce_specversion:
              type: string
            ce_type:
              type: string
            ce_time:
              type: string
          required:
          - ce_specversion
        payload:
          anyOf:
          - $ref: ./schemas/node-status.json#/definitions/NodeStatusData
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
      provider-prices-binary-cloudevent:
        headers:
          type: object
          properties:
            ce_specversion:
              type: string
            ce_type:
              type: string
            ce_time:
              type: string
          required:
          - ce_specversion
        payload:
          anyOf:
          - $ref: ./schemas/provider-prices.json#/definitions/CloudPriceData
          - $ref: ./schemas/provider-prices.json#/definitions/NodeRentData
          - $ref: ./schemas/provider-prices.json#/definitions/ServiceTermsData
          - $ref: ./schemas/provider-prices.json#/definitions/ServiceJoinData
          - $ref: ./schemas/provider-prices.json#/definitions/ServiceLeaveData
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
      control-binary-cloudevent:
        headers:
          type: object
          properties:
            ce_specversion:
              type: string
            ce_type:
              type: string
            ce_time:
              type: string
          required:
          - ce_specversion
        payload:
          anyOf:
          - $ref: ./schemas/control.json#/definitions/PauseData
          - $ref: ./schemas/control.json#/definitions/DrainData
          - $ref: ./schemas/control.json#/definitions/PinPriceData
          - $ref: ./schemas/control.json#/definitions/PinPlacementData
          - $ref: ./schemas/control.json#/definitions/ReplanData
          - $ref: ./schemas/control.json#/definitions/RetryData
          - $ref: ./schemas/control.json#/definitions/ClearOverridesData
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
              description: service, or service/part-N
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
  provider:
    address: '{prefix}.provider.{provider}'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
      provider:
        description: A service's `provider` in the market file.
    messages:
      provider:
        payload:
          $ref: ./schemas/provider.json
        bindings:
          kafka:
            key:
              type: string
              description: service
      provider-binary-cloudevent:
        headers:
          type: object
          properties:
            ce_specversion:
              type: string
            ce_type:
              type: string
            ce_time:
              type: string
          required:
          - ce_specversion
        payload:
          anyOf:
          - $ref: ./schemas/provider.json#/definitions/DemandData
          - $ref: ./schemas/provider.json#/definitions/ServiceTermsData
          - $ref: ./schemas/provider.json#/definitions/ServiceJoinData
          - $ref: ./schemas/provider.json#/definitions/ServiceLeaveData
  provider-allocations:
    address: '{prefix}.allocations.{provider}'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
      provider:
        description: A service's `provider` in the market file.
    messages:
      allocations:
        payload:
          $ref: ./schemas/allocations.json
        bindings:
          kafka:
            key:
              type: string
              description: service, or service/part-N
  provider-dead-letters:
    address: '{prefix}.dead-letters.{provider}'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
      provider:
        description: A service's `provider` in the market file.
    messages:
      dead-letters:
        payload:
          $ref: ./schemas/dead-letters.json
        bindings:
          kafka:
            key:
              type: string
              description: topic/partition/offset
  catalogue:
    address: '{prefix}.catalogue'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      catalogue:
        payload:
          $ref: ./schemas/catalogue.json
        bindings:
          kafka:
            key:
              type: string
              description: catalogue, or catalogue/part-N
  usage:
    address: '{prefix}.usage'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      usage:
        payload:
          $ref: ./schemas/usage.json
        bindings:
          kafka:
            key:
              type: string
              description: service/start/booked/sequence
  provider-usage:
    address: '{prefix}.usage.{provider}'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
      provider:
        description: A service's `provider` in the market file.
    messages:
      usage:
        payload:
          $ref: ./schemas/usage.json
        bindings:
          kafka:
            key:
              type: string
              description: service/start/booked/sequence
  measured-use:
    address: '{prefix}.measured-use'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
    messages:
      measured-use:
        payload:
          $ref: ./schemas/measured-use.json
        bindings:
          kafka:
            key:
              type: string
              description: service/node
      measured-use-binary-cloudevent:
        headers:
          type: object
          properties:
            ce_specversion:
              type: string
            ce_type:
              type: string
            ce_time:
              type: string
          required:
          - ce_specversion
        payload:
          anyOf:
          - $ref: ./schemas/measured-use.json#/definitions/MeasuredUseData
  provider-measured-use:
    address: '{prefix}.measured-use.{provider}'
    parameters:
      prefix:
        description: The setting topic_prefix.
        default: edgefare
      provider:
        description: A service's `provider` in the market file.
    messages:
      measured-use:
        payload:
          $ref: ./schemas/measured-use.json
        bindings:
          kafka:
            key:
              type: string
              description: service/node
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
  provider:
    action: receive
    channel:
      $ref: '#/channels/provider'
  provider-allocations:
    action: send
    channel:
      $ref: '#/channels/provider-allocations'
  provider-dead-letters:
    action: send
    channel:
      $ref: '#/channels/provider-dead-letters'
  catalogue:
    action: send
    channel:
      $ref: '#/channels/catalogue'
  usage:
    action: send
    channel:
      $ref: '#/channels/usage'
  provider-usage:
    action: send
    channel:
      $ref: '#/channels/provider-usage'
  measured-use:
    action: receive
    channel:
      $ref: '#/channels/measured-use'
  provider-measured-use:
    action: send
    channel:
      $ref: '#/channels/provider-measured-use'
