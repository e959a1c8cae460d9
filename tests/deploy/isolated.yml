# Laid over docker-compose.yml, so that no container of the tests has a way out.
x-built: &built
  build: {context: ., network: none}

services:
  {a: *built, b: *built, c: *built, s1: *built, s2: *built, s3: *built,
   sink1: *built, sink2: *built, sink3: *built}

networks:
  monitoring: {internal: true}
  page: {internal: true}
