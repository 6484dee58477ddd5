import com.rabbitmq.client.AMQP;
import com.rabbitmq.client.Channel;
import com.rabbitmq.client.Connection;
import com.rabbitmq.client.ConnectionFactory;
import io.debezium.embedded.Connect;
import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.RecordChangeEvent;
import io.debezium.engine.format.ChangeEventFormat;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.StringReader;
import java.net.URI;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Instant;
import java.time.temporal.ChronoUnit;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicLong;
import java.util.function.BiConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.kafka.connect.data.Struct;
import org.apache.kafka.connect.source.SourceRecord;

/**
 * A tuned, embedded Debezium that sends the replication slot "bench" to a broker, with confirms.
 *
 * <p>For each line "BROKER_URL TOPIC_OR_EXCHANGE EVENTS" it answers "EVENTS_A_SECOND PEAK_MEGABYTES".
 * The time runs from its first batch to its last confirm, so start-up is left out.
 */
public class Drain {
    private static final String[] ATTRIBUTES = {
        "specversion", "id", "source", "type", "time", "correlationid", "tenantid", "partitionkey"
    };

    interface Sink {
        /** Returns once the broker has confirmed every row. */
        void send(List<Struct> rows) throws Exception;

        void close() throws Exception;
    }

    public static void main(String[] arguments) {
        BufferedReader requests = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        try {
            for (String line = requests.readLine(); line != null; line = requests.readLine()) {
                String[] words = line.split(" ");
                Sink sink = words[0].startsWith("kafka") ? new KafkaSink(words[0], words[1]) : new AmqpSink(words[0], words[1]);
                double rate = drain(sink, Long.parseLong(words[2]));
                sink.close();
                System.out.println(rate + " " + peakMegabytes());
            }
        } catch (Exception failure) {
            failure.printStackTrace();
            // The engine's threads would keep the process alive.
            System.exit(1);
        }
        System.exit(0);
    }

    static double drain(Sink sink, long events) throws Exception {
        AtomicLong start = new AtomicLong();
        AtomicLong left = new AtomicLong(events);
        CompletableFuture<Long> end = new CompletableFuture<>();
        DebeziumEngine<RecordChangeEvent<SourceRecord>> engine = DebeziumEngine.create(ChangeEventFormat.of(Connect.class))
            .using(settings())
            .using((boolean succeeded, String message, Throwable error) ->
                end.completeExceptionally(new IllegalStateException(message, error)))
            .notifying((batch, committer) -> {
                if (batch.isEmpty()) {
                    return;
                }
                start.compareAndSet(0, System.nanoTime());
                try {
                    sink.send(batch.stream().map(event -> ((Struct) event.record().value()).getStruct("after")).toList());
                } catch (Exception failure) {
                    end.completeExceptionally(failure);
                }
                committer.markProcessed(batch.get(batch.size() - 1));
                committer.markBatchFinished();
                if (left.addAndGet(-batch.size()) <= 0) {
                    end.complete(System.nanoTime());
                }
            })
            .build();
        new Thread(engine).start();
        long nanoseconds = end.get(5, TimeUnit.MINUTES) - start.get();
        engine.close();
        return events * 1e9 / nanoseconds;
    }

    static Properties settings() throws Exception {
        URI database = URI.create(System.getenv("FERRYBOX_TEST_POSTGRES_URL"));
        String[] login = (database.getUserInfo() + ":unused").split(":");
        Properties settings = new Properties();
        settings.load(new StringReader("""
            name=outbox
            topic.prefix=outbox
            connector.class=io.debezium.connector.postgresql.PostgresConnector
            database.sslmode=disable
            plugin.name=pgoutput
            slot.name=bench
            publication.name=bench
            publication.autocreate.mode=disabled
            table.include.list=bench.outbox
            snapshot.mode=configuration_based
            snapshot.mode.configuration.based.start.stream=true
            poll.interval.ms=5
            max.batch.size=8192
            max.queue.size=32768
            extended.headers.enabled=false
            offset.storage=org.apache.kafka.connect.storage.MemoryOffsetBackingStore
            offset.flush.interval.ms=0
            """));
        settings.setProperty("database.hostname", database.getHost());
        settings.setProperty("database.port", Integer.toString(database.getPort()));
        settings.setProperty("database.dbname", database.getPath().substring(1));
        settings.setProperty("database.user", login[0]);
        settings.setProperty("database.password", login[1]);
        return settings;
    }

    static double peakMegabytes() throws Exception {
        String status = Files.readString(Path.of("/proc/self/status"));
        return Double.parseDouble(status.split("VmHWM:")[1].trim().split(" ")[0]) / 1024;
    }

    static String[] headerNames(String prefix) {
        return List.of(ATTRIBUTES).stream().map(name -> prefix + name).toArray(String[]::new);
    }

    static void eachHeader(Struct row, String[] names, BiConsumer<String, String> add) {
        String[] values = {
            "1.0", row.getString("id"), row.getString("source"), row.getString("type"),
            Instant.EPOCH.plus(row.getInt64("time"), ChronoUnit.MICROS).toString(),
            row.getString("correlation_id"), row.getString("tenant"), row.getString("key")
        };
        for (int index = 0; index < names.length; index++) {
            add.accept(names[index], values[index]);
        }
    }

    static byte[] payload(Struct row) {
        return row.get("payload") instanceof ByteBuffer buffer ? buffer.array() : (byte[]) row.get("payload");
    }

    static final class KafkaSink implements Sink {
        private final String[] names = headerNames("ce_");
        private final KafkaProducer<byte[], byte[]> producer;
        private final String topic;

        KafkaSink(String url, String topic) {
            Map<String, Object> config = Map.of("bootstrap.servers", url.substring("kafka://".length()), "batch.size", 262144);
            this.producer = new KafkaProducer<>(config, new ByteArraySerializer(), new ByteArraySerializer());
            this.topic = topic;
            producer.partitionsFor(topic);
        }

        @Override
        public void send(List<Struct> rows) throws Exception {
            List<Future<?>> confirms = new ArrayList<>();
            for (Struct row : rows) {
                byte[] key = row.getString("key").getBytes(StandardCharsets.UTF_8);
                ProducerRecord<byte[], byte[]> record = new ProducerRecord<>(topic, key, payload(row));
                eachHeader(row, names, (name, value) -> record.headers().add(name, value.getBytes(StandardCharsets.UTF_8)));
                confirms.add(producer.send(record));
            }
            producer.flush();
            for (Future<?> confirm : confirms) {
                confirm.get();
            }
        }

        @Override
        public void close() {
            producer.close();
        }
    }

    static final class AmqpSink implements Sink {
        private final String[] names = headerNames("ce-");
        private final Connection connection;
        private final Channel channel;
        private final String exchange;

        AmqpSink(String url, String exchange) throws Exception {
            ConnectionFactory factory = new ConnectionFactory();
            factory.setUri(url);
            this.connection = factory.newConnection();
            this.channel = connection.createChannel();
            this.exchange = exchange;
            channel.confirmSelect();
        }

        @Override
        public void send(List<Struct> rows) throws Exception {
            for (Struct row : rows) {
                Map<String, Object> headers = new HashMap<>();
                eachHeader(row, names, headers::put);
                AMQP.BasicProperties properties = new AMQP.BasicProperties.Builder().deliveryMode(2).headers(headers).build();
                channel.basicPublish(exchange, row.getString("type"), true, properties, payload(row));
            }
            channel.waitForConfirmsOrDie();
        }

        @Override
        public void close() throws Exception {
            connection.close();
        }
    }
}
