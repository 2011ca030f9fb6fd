name: vr-tours
demand: {old-town: 20, stadium: 10}
delay_penalty: 0.0008
max_delay_ms: 20
size_gb: 50
contract: {max_price: 0.03}
