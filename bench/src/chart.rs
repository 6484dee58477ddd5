//! The rates of `drain` as a bar chart.

const OURS: &str = "#1f6feb";
const RIVAL: &str = "#8b949e";
const BROKERS: [(&str, &str); 3] = [("kafka", "Kafka"), ("nats", "NATS"), ("amqp", "RabbitMQ")];
const BARS: [(&str, &str, &str); 4] = [
    ("", "ferrybox, history off", OURS),
    ("_default", "ferrybox, defaults", OURS),
    ("_bare", "bare loop", RIVAL),
    ("_debezium", "Debezium", RIVAL),
];
const LONGEST_BAR: f64 = 400.0;

pub(crate) fn draw(medians: &[(String, f64)]) -> Option<String> {
    let rate = |broker: &str, suffix: &str| {
        let name = format!("{broker}{suffix}_per_second");
        medians.iter().find(|(known, _)| *known == name).map(|(_, rate)| *rate)
    };
    let all = BROKERS.iter().flat_map(|(broker, _)| BARS.map(|(suffix, ..)| rate(broker, suffix)));
    let highest = all.flatten().reduce(f64::max)?;
    let (mut shapes, mut y) = (String::new(), 40);
    for (broker, title) in BROKERS {
        y += 12;
        shapes += &format!("<text x='16' y='{y}' font-weight='bold'>{title}</text>\n");
        for (suffix, label, colour) in BARS {
            let Some(rate) = rate(broker, suffix) else { continue };
            let width = (rate / highest * LONGEST_BAR).round();
            shapes += &format!(
                "<text x='96' y='{y}'>{label}</text>\
                 <rect x='240' y='{}' width='{width}' height='16' fill='{colour}'/>\
                 <text x='{}' y='{y}'>{:.0},000</text>\n",
                y - 12,
                246.0 + width,
                rate / 1000.0
            );
            y += 22;
        }
    }
    Some(format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{y}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='16' y='24' font-size='15'>Events a second, from a PostgreSQL backlog to a broker, with confirms</text>\n\
         {shapes}</svg>\n"
    ))
}
