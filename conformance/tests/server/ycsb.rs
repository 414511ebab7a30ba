//! The schema and statements of YCSB's Cassandra client, on a keyspace with three replicas.

use anyhow::Result;
use scylla::statement::Consistency;
use scylla::value::Row;

use crate::support::{random_text, scylla, start};

#[tokio::test]
async fn every_operation_works_at_one_and_at_quorum() -> Result<()> {
    let fields: Vec<_> = (0..10).map(|field| format!("field{field}")).collect();
    let server = start(
        &[],
        &[
            "create keyspace ycsb WITH REPLICATION = {'class' : 'SimpleStrategy', 'replication_factor': 3 };",
            &format!("create table ycsb.usertable (y_id varchar primary key, {} varchar);", fields.join(" varchar, ")),
        ],
    )?;
    let session = scylla(&server).await?;
    session.use_keyspace("ycsb", false).await?;

    for consistency in [Consistency::One, Consistency::Quorum] {
        let prepare = async |text: &str| {
            let mut statement = session.prepare(text).await?;
            statement.set_consistency(consistency);
            anyhow::Ok(statement)
        };
        let insert =
            prepare(&format!("INSERT INTO usertable (y_id,{}) VALUES (?{});", fields.join(","), ",?".repeat(10)))
                .await?;
        let update = prepare("UPDATE usertable SET field3=? WHERE y_id=?;").await?;
        let read = prepare("SELECT field0,field3 FROM usertable WHERE y_id=? LIMIT 1;").await?;
        let scan = prepare("SELECT * FROM usertable WHERE token(y_id) >= token(?) LIMIT ?").await?;
        let delete = prepare("DELETE FROM usertable WHERE y_id=?;").await?;
        // YCSB finds each value by the name of its marker.
        assert_eq!(
            update.get_variable_col_specs().iter().map(|spec| spec.name()).collect::<Vec<_>>(),
            ["field3", "y_id"]
        );

        let mut keys: Vec<_> = (0..50).map(|number| format!("user{number}")).collect();
        for (key, seed) in keys.iter().zip((0..).step_by(10)) {
            let values: Vec<_> =
                [key.clone()].into_iter().chain((seed..seed + 10).map(|seed| random_text(seed, 100))).collect();
            session.execute_unpaged(&insert, values).await?;
            session.execute_unpaged(&update, ("updated", key)).await?;
            let row: (String, String) =
                session.execute_unpaged(&read, (key,)).await?.into_rows_result()?.single_row()?;
            assert_eq!(row, (random_text(seed, 100), "updated".to_owned()));
        }

        keys.sort_by_key(|key| read.calculate_token(&(key,)).ok());
        let scanned = session.execute_unpaged(&scan, (&keys[20], 10)).await?.into_rows_result()?;
        let scanned = scanned.rows::<Row>()?.map(|row| Ok(row?.columns.remove(0).and_then(|key| key.into_string())));
        assert_eq!(scanned.collect::<Result<Option<Vec<_>>>>()?.as_deref(), Some(&keys[20..30]));

        for key in &keys {
            session.execute_unpaged(&delete, (key,)).await?;
            assert_eq!(session.execute_unpaged(&read, (key,)).await?.into_rows_result()?.rows_num(), 0);
        }
    }
    Ok(())
}
